"""A model has one clock, however its times are written."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import TemporalData

from tests.logs import TYPES, loans
from tgp_top import TOP, evaluate

LOG = loans()
PAST, LATER, PAIRS = LOG[:560], LOG[560:], LOG[[*TYPES]].drop_duplicates()
SECONDS = LOG.assign(date=LOG["date"].astype("M8[s]").astype(np.int64))
close = torch.testing.assert_close


def fit(rows, times="date"):
    return TOP(head="linear").fit(TYPES, rows, times=times)


@pytest.fixture(scope="module")
def dated():
    return fit(PAST)


@pytest.fixture(scope="module")
def counted():
    return fit(SECONDS[:560])


@pytest.mark.parametrize("named", ["date", "clock"])
@pytest.mark.parametrize("forms", [("%Y-%m-%d", "%H:%M:%S"), ("%d.%m.%Y", "%I:%M:%S %p")])
def test_a_date_and_a_time_of_day_are_joined(dated, forms, named):
    split = LOG.assign(date=LOG["date"].dt.strftime(forms[0]))
    split["clock"] = LOG["date"].dt.strftime(forms[1])
    model = fit(split[:560], named).update(split[560:])
    close(model.score(split[560:]), dated.update(LATER).score(LATER))


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y"])
def test_dates_as_whole_numbers_are_dates(form):
    days = PAST.assign(date=PAST["date"].dt.floor("D"))
    numbers = days.assign(date=days["date"].dt.strftime(form).astype(int))
    close(fit(numbers).score(PAIRS), fit(days).score(PAIRS))


@pytest.mark.parametrize("year", ["2032", "2203"])
@pytest.mark.parametrize("when", ["fit", "update"])
def test_a_stray_date_does_not_move_the_present(dated, when, year, tmp_path):
    stray = PAST[:1].assign(date=np.datetime64(f"{year}-01-05"))
    with pytest.warns(UserWarning, match=f"on {year}-01-05 comes long after the others"):
        model = fit(pd.concat([PAST, stray])) if when == "fit" else dated.update(stray)
    model.save(tmp_path / "model.top")
    scores = TOP.load(tmp_path / "model.top").score(PAIRS), dated.score(PAIRS)
    assert torch.stack(scores).corrcoef()[0, 1] > 0.995
    scores = model.update(LATER).score(PAIRS), dated.update(LATER).score(PAIRS)
    assert torch.stack(scores).corrcoef()[0, 1] > 0.995


@pytest.mark.filterwarnings("error")
def test_the_present_follows_a_stream_that_resumes_after_a_pause(dated):
    resumed = LATER.assign(date=LATER["date"] + pd.Timedelta(days=2000))
    model = dated.update(resumed)
    assert torch.stack([model.score(PAIRS), dated.score(PAIRS)]).corrcoef()[0, 1] < 0.9


@pytest.mark.parametrize("factor", [1e3, 1e6, 1e9, 1 / 60, 1 / 86400])
def test_times_in_another_unit_are_refused(counted, factor):
    other = SECONDS[560:].assign(date=lambda rows: (rows["date"] * factor).astype(np.int64))
    for call in (counted.update, counted.score, lambda rows: evaluate(counted, rows, "book")):
        with pytest.raises(ValueError, match="another unit"):
            call(other)


def test_two_units_in_one_fit_are_refused():
    with pytest.raises(ValueError, match="two units"):
        fit(SECONDS.assign(date=SECONDS["date"] * np.where(LOG.index < 400, 1, 1000)))


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, pd.Series])
def test_times_that_single_precision_has_rounded_are_refused(form):
    with pytest.raises(ValueError, match="float32, which has rounded it"):
        fit(LOG[[*TYPES]], form(SECONDS["date"].to_numpy(np.float32)))


def test_times_under_another_header_are_not_passed_over(dated):
    renamed = LATER.rename(columns={"date": "borrowed"})
    for call in (dated.update, dated.score, lambda rows: evaluate(dated, rows, "book")):
        with pytest.raises(ValueError, match="'borrowed' holds times, but the fit had its own in"):
            call(renamed)
    assert dated.score(renamed, times="borrowed").equal(dated.score(LATER))


def test_a_spare_column_of_numbers_may_be_the_missing_times():
    steps = LOG.assign(date=LOG.index)
    with pytest.warns(UserWarning, match="no 'date'; if column 'turn' has the times"):
        evaluate(fit(steps[:560]), steps[560:].rename(columns={"date": "turn"}), "book")


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_a_dict_of_columns_takes_dates_in_any_unit(dated, unit):
    columns = {name: LATER[name].to_numpy() for name in LATER}
    columns["date"] = columns["date"].astype(f"M8[{unit}]")
    assert dated.update(columns).score(PAIRS).equal(dated.update(LATER).score(PAIRS))


def test_a_stream_with_relations_is_updated_and_measured_with_them():
    src, kind, dst = triples = torch.randint(24, (3, 260)) % torch.tensor([[24], [3], [24]])
    stream = TemporalData(src=src, dst=dst, t=torch.arange(260), kind=kind)
    model = TOP(head="linear").fit(stream[:220], relations="kind")
    later, times = triples[:, 220:], stream.t[220:]
    expected = evaluate(model.update(later, times=times), later, 2, times=times)
    assert evaluate(model.update(stream[220:]), stream[220:], 2) == expected
