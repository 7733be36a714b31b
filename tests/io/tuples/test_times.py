"""Times as people write them."""

import numpy as np
import pandas as pd
import pytest

from tgp_top.io import ReadError, read_tuples
from tgp_top.io.vocabulary import Vocabulary

IDS = {"user": [], "item": []}


def table(write, cells):
    return write("".join(["user;item;when\n", *(f"ann;tea;{cell}\n" for cell in cells)]))


@pytest.mark.parametrize(
    "cells,expected",
    [
        (["2024-03-31", "2024-04-01 17:30"], None),
        (["2024-03-31T02:00:00+02:00", "2024-04-01T17:30:00Z"], None),
        (["31/03/2024", "1/4/2024 5:30 PM"], None),
        (["3/31/24", "4/1/24 17:30"], None),
        (["31.03.2024", "01.04.2024 17:30:00"], None),
        (["31 March 2024", "Mon, 01 Apr 2024 17:30:00 GMT"], None),
        (["31-Mar-24", "1-Apr-24 17:30"], None),
        (["March 31st, 2024", "April 1st, 2024 at 5:30 pm"], None),
        (["24-03-31", "24-04-01 17:30"], None),
        (["31 03 2024", "01 04 2024 17:30"], None),
        (["2024:03:31 00:00:00", "2024:04:01 17:30:00"], None),
        (["31/Mar/2024:02:00:00 +0200", "01/Apr/2024:10:30:00 -0700"], None),
        (["Sun Mar 31 00:00:00 +0000 2024", "Mon Apr 01 17:30:00 +0000 2024"], None),
        (["Sun Mar 31 2024 09:00:00 GMT+0900 (JST)", "Mon Apr 01 2024 12:30:00 GMT-0500"], None),
        (["2024-03-31 02:00+02:00", "2024-04-01 17:30"], None),
        (["20240331000000", "20240401173000"], None),
        (["20240331T000000Z", "20240401T173000Z"], None),
        (["31032024", "1042024"], np.array(["2024-03-31", "2024-04-01"], "M8[us]")),
        (["20240331", "20240401"], np.array(["2024-03-31", "2024-04-01"], "M8[us]")),
        (["2024033100", "2024040117"], np.array(["2024-03-31", "2024-04-01T17"], "M8[us]")),
        (["201111", "201203"], np.array([201111, 201203])),
        (["1700000000000000001", "1700000000000000002"], 1700000000000000001 + np.arange(2)),
        (["0.1234567890123456789", "2"], np.array([0.1234567890123456789, 2])),
    ],
)
def test_a_column_of_times_is_read_and_every_repeat_stays(write, cells, expected):
    found = read_tuples(table(write, cells), IDS, times="when")
    usual = np.array(["2024-03-31", "2024-04-01T17:30"], "M8[us]")
    assert found.columns["times"].tolist() == (usual if expected is None else expected).tolist()
    assert found.index.tolist() == [[0, 0], [0, 0]]


@pytest.mark.parametrize(
    "cells,message",
    [
        (["01/01/2024", "03/04/2024"], "line 3: .*cannot be told apart"),
        (["31/03/2024", "03/31/2024"], "line 3: .*another order"),
        (["24-03-21", "23-04-22"], "line 2: .*cannot be told apart"),
        (["01022024", "03042024"], "line 2: .*cannot be told apart"),
        (["2024-03-31", "1 April 2024"], "line 3: .*another order or format"),
        (["2024-03-31 17:30 CET", "2024-03-31 17:30 EST"], "line 2: .*no date"),
        (["2024-03-31 17:30", "2024-03-31 17:75"], "line 3: .*no such time of day"),
        (["1.7118E+09", "1.7119E+09"], "line 2: .*rounded"),
        (["2024-03-31", ""], "line 3: column 'when' is empty"),
        (["5", "NA", "6"], "line 3: .*a missing time"),
        (["5", "inf"], "line 3: .*no number"),
        (["2024-03-31", "2024-13-01"], "line 3: .*no date"),
        (["2024-02-30", "2024-03-01"], "line 2: .*no date"),
        (["10:30", "11:00"], "line 2: .*no date"),
    ],
)
def test_a_time_that_is_missing_or_unclear_is_refused_with_its_line(write, cells, message):
    with pytest.raises(ReadError, match=message):
        read_tuples(table(write, cells), IDS, times="when")


def test_a_later_file_has_its_day_first_if_the_fit_had(write):
    first = read_tuples(table(write, ["31/03/2024"]), IDS, times="when")
    later = Vocabulary(first.ids, [*IDS], first._habits).tuples(table(write, ["02/04/2024"]), "add")
    assert later.columns["times"] == np.datetime64("2024-04-02")


def test_a_frame_keeps_its_dates_beside_rows_that_are_left_out():
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03"])
    frame = pd.DataFrame({"user": "ann", "item": "tea", "when": days, "stars": [5, None, 1]})
    found = read_tuples(frame, IDS, times="when", values="stars", threshold=">3").columns
    assert found["labels"].tolist() == [1, 0] and (found["times"] == days[::2]).all()
    with pytest.raises(ReadError, match="row 1: column 'when' is empty"):
        read_tuples(frame.assign(when=days.where([True, False, True])), IDS, times="when")
