"""The command that checks a certificate."""

import json
from argparse import Namespace

from esmopt import checker


def check(arguments: Namespace) -> int:
    """Print what a certificate proves. The status is 1 if it is refused."""
    if not arguments.json:
        return checker.main([arguments.certificate])
    try:
        verdict = {"holds": True, **checker.check_file(arguments.certificate)}
    except checker.CertificateError as error:
        verdict = {"holds": False, "reason": str(error)}
    print(json.dumps(verdict, indent=2))
    return int(not verdict["holds"])
