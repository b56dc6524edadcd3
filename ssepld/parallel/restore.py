"""Become a command, with the environment that its launcher could not carry.

``mpiexec.gforker`` refuses more than 193 variables, which a few ``module load``s exceed. So it gets
a handful, and starts this script, which reads the rest from a file. Some variables act only as a
program starts, which is why the script does not simply set them.
"""

import json
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    kept, *command = sys.argv[1:]
    os.execve(command[0], command, json.loads(Path(kept).read_text()) | dict(os.environ))
