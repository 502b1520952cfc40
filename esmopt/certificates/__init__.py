"""Writing a proof as a file that :mod:`esmopt.checker` confirms.

The solvers' witnesses are restated here in the checker's terms. The claim in the file is then what
the checker itself computes from them, so an error in this package can only weaken it.
"""

from esmopt.certificates.write import write_certificate

__all__ = ["write_certificate"]
