"""A run whose steps are too short to end says so, with the cause."""

import logging
from types import SimpleNamespace

import pytest

import msbtm
from msbtm.runner.crawling import CrawlWatch, Mark
from msbtm.solver import policy
from msbtm.solver.options import Time
from validation.parts import assembly_of, simulation_of

CALM = SimpleNamespace(stiffness=0.0, longest=1e-4)


def said(paces, clock=CALM, noise=0.0, rejected=0, every=1.0, **time):
    """Over stretches of 25 seconds, each with these steps and this progress."""
    watch, now = CrawlWatch(Time(end=100.0, **time), every), Mark(0, 0, 0, 0)
    messages = [watch.message(now, clock, noise)]
    for steps, progress in paces:
        now = Mark(now.seconds + 25, now.time + progress, now.steps + steps, now.rejected + rejected)
        messages.append(watch.message(now, clock, noise))
    return [message for message in messages if message]


@pytest.mark.parametrize(
    ("circumstances", "cause"),
    [
        ({"step": 1e-4}, "time.step"),
        ({"every": 1e-4}, "output.every"),
        ({"noise": 1.0}, "fastest rate of the drift"),
        ({"clock": SimpleNamespace(stiffness=1e6, longest=1e-4)}, "stiff: its fastest rate of decay is 1e+06"),
        ({"clock": SimpleNamespace(stiffness=0.0, longest=0.1)}, "have shrunk"),
        ({"rejected": 500}, "often fail"),
        ({}, "time.end"),
    ],
)
def test_a_crawl_is_told_once_with_its_cause_and_the_time_left(circumstances, cause):
    [message] = said([(1000, 0.1)] * 3, **circumstances)
    assert cause in message and "0.0001 long" in message and "1e+06 more, which take 6:56:15" in message


def test_few_costly_steps_or_many_quick_ones_are_no_crawl_and_a_worse_crawl_is_told_again():
    assert not said([(2, 0.5)]) and not said([(50_000, 20)])
    assert len(said([(1000, 0.1), (1000, 0.001)])) == 2


@pytest.mark.slow
def test_a_real_run_tells_its_user_and_stores_nothing_of_it(monkeypatch, caplog):
    from msbtm.runner.watchers import library_watcher

    monkeypatch.setattr(policy, "CRAWL_SECONDS", 0.01)
    simulation = simulation_of(assembly_of(msbtm.builtin("harmonic"), particles=300, time__end=1e6), every=1e3)
    simulation._log = library_watcher(False).log
    for _ in range(20):
        simulation.cycle(10)
    [record] = [each for each in caplog.records if each.levelno == logging.WARNING][:1]
    assert "the run crawls" in record.message and not simulation.progress.warnings
