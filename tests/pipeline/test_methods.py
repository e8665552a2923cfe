"""A method's tone and defaults, and what a resumed output keeps of them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from mcstream import MC, Initial, UsageError, demosaic
from mcstream.options import Options
from mcstream.pipeline.methods import METHODS, choose, choose_for
from mcstream.record.format_1 import migrated_method

MOSAIC = np.random.default_rng(0).integers(0, 4096, (40, 50), dtype="uint16")


def as_first_released(method):
    """Return a method's record without any tone."""
    record = {key: value for key, value in method.record().items() if key != "tone"}
    return {**record, "initial": as_first_released(method.initial)} if getattr(method, "initial", None) else record


def test_the_default_tones_and_their_revisions():
    tones = {name: (choose(name).record().get("tone"), choose(name).revision) for name in METHODS}
    assert tones.pop("bilinear") == (None, 1)
    assert tones.pop("mc-paper") == ("display", 1)
    assert tones.pop("mc-plus") == tones.pop("mc-max") == ("sensor", 3)
    assert set(tones.values()) == {("sensor", 2)}
    assert {choose(name, tone="display").revision for name in METHODS} == {1}


def test_bilinear_takes_either_tone_and_no_method_takes_another():
    assert choose("bilinear", tone="sensor") == choose("bilinear", tone="display")
    for name in METHODS:
        with pytest.raises(UsageError, match="give one of sensor, display"):
            choose(name, tone="linear")


def test_display_ignores_the_black_level():
    assert np.array_equal(*(demosaic(MOSAIC, "RGGB", tone="display", black_level=black) for black in (None, 256)))


@pytest.mark.parametrize("change", [{"iterations": 10}, {"tone": "display"}, {"tol": 1e-4}])
def test_unset_parameters_follow_later_changes(change):
    assert choose(MC(), **change) == MC(**change) != MC()
    assert replace(pickle.loads(pickle.dumps(MC())), **change) == MC(**change)


def test_chosen_parameters_stay():
    chosen = MC(local_lam=MC().local_lam, h=2)
    for method in replace(chosen, iterations=10, tone="display"), choose(chosen, iterations=10, tone="display"):
        assert (method.local_lam, method.h) == (MC().local_lam, 2)


def test_an_initial_method_follows_the_tone_unless_it_has_its_own():
    assert replace(MC(initial="gbtf"), tone="display").initial.tone == "display"
    assert choose(MC(initial=MC()), tone="display").initial == MC(tone="display")
    assert MC(initial=MC(tone="sensor"), tone="display").initial.tone == "sensor"
    assert MC(initial="mc-paper").initial.tone == "display"


def test_an_initial_function_gets_the_mosaic_in_its_own_counts():
    seen = []
    method = MC(initial=Initial(lambda mosaic, pattern: seen.append(mosaic) or mosaic, 0, "itself"))
    demosaic(MOSAIC, "RGGB", method=method, black_level=100, workers=1)
    assert np.array_equal(seen[-1], MOSAIC)


@pytest.mark.parametrize("method", [*METHODS, MC(iterations=3, initial="gbtf")])
def test_a_record_without_a_tone_resumes_as_display(method):
    then = choose(method, tone="display")
    assert choose_for(Options(method=method), migrated_method(as_first_released(then))) == then
    assert migrated_method(as_first_released(then)) == then.record()


def test_a_resumed_output_keeps_its_parameters_unless_others_are_asked_for():
    earlier = MC(tone="display", iterations=10, local_lam=37.1)
    assert choose_for(Options(), earlier.record()) == choose_for(Options(iterations=10), earlier.record()) == earlier
    assert choose_for(Options(iterations=5), earlier.record()) == MC(tone="display", iterations=5)
    assert choose_for(Options(tone="sensor"), earlier.record()) == MC()
    assert choose_for(Options(method="gbtf"), earlier.record()) == choose("gbtf")


def test_the_stop_rule_gives_the_same_method_when_resumed():
    first = choose_for(Options(tol=1e-3, iterations=4, tone="display")).settled(MOSAIC, "RGGB")
    assert first.tol is None and first.local_lam == MC(tone="display", iterations=4).local_lam
    assert (
        choose_for(Options(tol=1e-3, iterations=4), migrated_method(as_first_released(first))).settled(MOSAIC, "RGGB")
        == first
    )
