"""Dask clusters on this machine."""

import pytest


def local_client(**options):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**local, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def threads():
    yield from local_client(n_workers=1, threads_per_worker=2, processes=False)


@pytest.fixture(scope="module")
def client():
    yield from local_client(n_workers=2, threads_per_worker=1)
