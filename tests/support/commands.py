"""Runs the command line in this process."""

import contextlib
import io
import json
from typing import NamedTuple

from mmcore.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        """The one line that bad input gets."""
        assert (self.code, self.out, self.err.count("\n")) == (2, "", 1), self
        return self.err


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(list(map(str, arguments)))
    said = (line for line in err.getvalue().splitlines(True) if "compiling kernels" not in line)
    return Outcome(code, out.getvalue(), "".join(said))
