"""A leaf's watch on its servers."""

from statistics import fmean

import pytest

from router.net.control.polling import Poller
from router.net.service import Role
from tests.support.cores import leaf_with
from tests.support.waiting import eventually


@pytest.mark.parametrize(("servers", "mean_s", "spread"), [(50, 0.5, False), (1000, 10, True)])
def test_a_large_cell_is_polled_no_faster_in_all_and_not_all_at_once(servers, mean_s, spread):
    leaf = leaf_with(servers)
    pauses_s = [
        Poller(leaf, server, None, None, {})._stretched(0.5) for server in leaf.members.servers.values()
    ]
    assert fmean(pauses_s) == pytest.approx(mean_s, rel=0.05)
    assert (len(set(pauses_s)) > 1) == spread


async def test_a_server_that_lists_no_model_is_reported(rig, caplog):
    await rig.add_cell("home", [await rig.backend(models=())])
    rig.write()
    await rig.launch(Role.LEAF, "home", rig.file["cells"]["home"]["leaves"][0])
    [record] = await eventually(lambda: [r for r in caplog.records if r.msg == "server unusable"])
    assert record.fields["cause"] == "/v1/models lists no model"
