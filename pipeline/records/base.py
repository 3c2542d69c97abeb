"""What every record of arrays shares."""

import numpy as np


class Record:
    """Its arrays are read-only views, so that a frozen record is frozen throughout."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, view := value.view())
                view.flags.writeable = False
