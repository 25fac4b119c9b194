import pytest
from jobs import result_in, tiny_input
from kills import kill_and_resume


@pytest.mark.parametrize(
    "seed", [seed if seed < 3 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(30)]
)
def test_a_kill_loses_only_the_cycle_under_way(tiny_run, tmp_path, seed):
    outcome = kill_and_resume(tiny_input(tmp_path), tmp_path / "out", result_in(tiny_run), seed)
    print(outcome)
    assert abs(outcome.error) < 1e-8 and outcome.repeated <= 0
    assert not list((tmp_path / "out").glob("*.tmp*"))
