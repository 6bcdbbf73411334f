"""Opening files without the engine."""

from lss_dask.data.request import Request
from lss_dask.data.source import open_request


def open_source(location, runner, room=0, **fields):
    return open_request(location, Request(**fields), runner, room=room)
