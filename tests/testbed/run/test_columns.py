from testbed.run.columns import Requests
from testbed.run.reader import read_requests
from tests.support.formats import VERSION_1


def test_parts_of_runs_are_pooled_with_their_names_and_failures():
    run = read_requests(VERSION_1 / "run")
    failed, served = run[run.failed], run[~run.failed]
    pooled = Requests.pooled([failed, served])
    assert pooled.failed.tolist() == [True] * len(failed) + [False] * len(served)
    assert 0 < len(failed) < len(pooled) == len(run)

    def rows(requests):
        return sorted(zip(requests.scheduled_s, requests.cell.tolist(), requests.error.tolist(), strict=True))

    assert rows(pooled) == rows(run)
