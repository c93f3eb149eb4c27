"""Programs and files from every release still work, with the same numbers."""

import json

import matplotlib
import pytest
import torch
from matplotlib import pyplot

import torchmem as tm
from tests.released import cases
from tests.released.pin import file_name
from tests.support import FIXTURES, relative_error

RELEASES = ("abf38ec", "ec3f156")
INTERFACES, SNIPPETS = (
    {r: json.loads((FIXTURES / r / f"{name}.json").read_text()) for r in RELEASES}
    for name in ("interface", "snippets")
)
STORED = [
    (release, case)
    for release in RELEASES
    for case in cases.CASES
    if (FIXTURES / release / f"{file_name(case)}.pickle.pt").exists()
]
# A page is run again only where its snippets have changed since the release before.
PAGES = {str(code): (r, page) for r in RELEASES for page, code in SNIPPETS[r].items()}.values()
POSITIONAL = "POSITIONAL_OR_KEYWORD"

# What the first release took through **options, with the defaults that it had there.
CONVERSION_OPTIONS = {
    **dict.fromkeys(["gain", "imperfections", "tile", "solver", "read_voltage", "controller"]),
    **dict.fromkeys(["period", "alpha", "probe", "max_voltage", "max_pulses"]),
    **dict.fromkeys(["differential", "fold_batch_norm", "coupled"], True),
    **{"polarity_switches": True, "progress": True, "mapping": "centred", "schedule": "parallel"},
}


def pickled(release, case):
    return torch.load(FIXTURES / release / f"{file_name(case)}.pickle.pt", weights_only=False)


@pytest.mark.parametrize(("release", "case"), STORED)
def test_a_whole_pickle_opens_and_gives_its_output(release, case):
    stored, x = pickled(release, case), cases.CASES[case][2]
    net = stored["net"]
    assert relative_error(net(x), stored["output"]) < 1e-5
    assert "last write error" in repr(net)
    assert type(tm.to_digital(net)) is type(stored["model"])
    torch.testing.assert_close(cases.in_training(stored["model"], x), stored["training output"])


@pytest.mark.parametrize(("release", "case"), STORED)
def test_a_state_dict_opens_and_gives_its_output(release, case):
    (build, _, x), stored = cases.CASES[case], pickled(release, case)
    net = cases.convert(case, build(), write=False, compensate_wires=False, seed=7)
    path = FIXTURES / release / f"{file_name(case)}.state.pt"
    net.load_state_dict(torch.load(path, weights_only=True))
    assert relative_error(net(x), stored["output"]) < 1e-5


@pytest.mark.parametrize(("release", "case"), STORED)
def test_a_seed_still_gives_the_chip_that_it_gave(release, case):
    stored = pickled(release, case)
    net = cases.convert(case, stored["model"])
    assert relative_error(net(cases.CASES[case][2]), stored["output"]) < 1e-5
    for ours, theirs in zip(*(tm.summary(n).crossbars for n in (net, stored["net"])), strict=True):
        assert (ours.pulses, ours.stuck, ours.closed) == (
            theirs.pulses,
            theirs.stuck,
            theirs.closed,
        )


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_results_and_programmers_open_and_work(release):
    stored = torch.load(FIXTURES / release / "results.pt", weights_only=False)
    torch.testing.assert_close(cases.uses(stored["objects"]), stored["uses"], rtol=1e-4, atol=1e-7)
    assert all(f is getattr(tm, f.__name__) for f in stored["objects"]["functions"])
    assert all(c is getattr(tm.programming, c.__name__) for c in stored["objects"]["programming"])


def test_pickled_optimisers_go_on_as_they_did():
    stored = torch.load(FIXTURES / "ec3f156" / "optimisers.pt", weights_only=False)
    assert repr(stored["cost"]) == repr(stored["optimisers"]["mixed"].cost)
    for name, optimiser in stored["optimisers"].items():
        torch.testing.assert_close(cases.trained(optimiser), stored["later"][name])


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_name_and_parameter_is_still_there(release):
    now = cases.interface()
    assert INTERFACES[release].keys() - now.keys() == set()
    for name, then in INTERFACES[release].items():
        if (release, name) == ("abf38ec", "to_memristive"):
            then = then[:-1] + [[k, "KEYWORD_ONLY", repr(v)] for k, v in CONVERSION_OPTIONS.items()]
        then, ours = then or [], now[name] or []
        by_position = [parameter for parameter in then if parameter[1] == POSITIONAL]
        assert ours[: len(by_position)] == by_position, name
        assert [parameter for parameter in then if parameter not in ours] == [], name
        assert [p for p in ours if p not in then and p[2] is None] == [], name  # new and required


@pytest.mark.parametrize(("release", "page"), PAGES)
@pytest.mark.filterwarnings(
    "ignore:.*calibrated with its stuck cells"
)  # as the tutorial always has
def test_the_released_manuals_snippets_run_unchanged(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = {"__name__": "snippet"}
    for snippet in SNIPPETS[release][page]:
        exec(compile(snippet, page, "exec"), names)
    pyplot.close("all")
