"""What users hold: a result, its certificate and its state."""

import sys

from jaxgoldstein._core import status
from jaxgoldstein._loop import recording
from jaxgoldstein._output import certificate, result, state

# A pickle names the module of each class, and those that hold format 1 name these.
sys.modules["jaxgoldstein._certificate"] = certificate
sys.modules["jaxgoldstein._history"] = recording
sys.modules["jaxgoldstein._result"] = result
sys.modules["jaxgoldstein._state"] = state
sys.modules["jaxgoldstein._status"] = status
