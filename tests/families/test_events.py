import numpy as np
import pandas as pd
import pytest
from helpers import linear_data, survival_times

import sisnet

X, _ = linear_data(0, 80, 20)
TIME, EVENT = survival_times(0, X[:, 0])


def screen(event, name="status"):
    table = pd.DataFrame({"time": TIME, name: event})
    return sisnet.screen(X, table, trait="time", event=name).screen


@pytest.mark.parametrize(
    "words",
    ["Dead,Alive", "1:DECEASED,0:LIVING", "1:Recurred/Progressed,0:DiseaseFree", "event,no event"],
)
def test_a_status_in_words_is_read_and_the_event_named(words, capsys):
    event, censored = words.split(",")
    pd.testing.assert_frame_equal(screen(np.where(EVENT, event, censored)), screen(1 * EVENT))
    assert f"{event!r} is the event ({EVENT.sum()} samples)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "words"), [("s", "DOD,Alive"), ("s", "0:DECEASED,1:LIVING"), ("censored", "no,yes")]
)
def test_a_status_that_could_be_read_either_way_is_refused(name, words):
    with pytest.raises(sisnet.SisnetError, match="1 for an event"):
        screen(np.where(EVENT, *words.split(",")), name)
