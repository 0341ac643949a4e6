"""A small file cannot take much memory, and a large agent still opens. The limits are scaled down here."""

import json
import struct
import tracemalloc
import zipfile

import pytest
import safetensors.torch
import torch

from sdpi_rl import Box, limits
from sdpi_rl.graphs.graph import Graph, TraceError
from sdpi_rl.storage.archive import read_archive, write_archive
from sdpi_rl.storage.problems import box_from_tensor

MEGABYTE = 10**6


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for name in ("FREE_AGENT_BYTES", "MAX_RECORD_BYTES"):
        monkeypatch.setattr(limits, name, MEGABYTE)
    for name in ("MAX_RECORD_VALUES", "MAX_TENSOR_LIST_BYTES"):
        monkeypatch.setattr(limits, name, 10_000)


def packed(path, record=None, tensors=None, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        archive.writestr("agent.json", json.dumps({"format": "sdpi-rl", "version": 2, "kind": "", "record": record}))
        archive.writestr("tensors.safetensors", safetensors.torch.save(tensors or {}))
    return path


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ({"record": [[]] * 20_000}, "number of values"),
        ({"record": "a" * 2 * MEGABYTE}, "size of agent.json"),
        ({"tensors": {"a": torch.zeros(MEGABYTE)}}, "size of tensors.safetensors"),
        ({"tensors": {"a": torch.zeros(MEGABYTE // 2, dtype=torch.uint8)}}, "size of the tensors"),
        ({"tensors": {"a": torch.zeros(2**40, 0)}}, "size of the tensors"),
        ({"tensors": {str(i): torch.zeros(0) for i in range(1000)}}, "list of tensors"),
        ({"method": zipfile.ZIP_BZIP2}, "another method"),
    ],
)
def test_contents_out_of_proportion_are_refused(contents, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read_archive(packed(tmp_path / "agent.zip", **contents))


def test_a_member_is_not_unpacked_beyond_its_stated_size(tmp_path):
    path = packed(tmp_path / "agent.zip", record="a" * 20 * MEGABYTE)
    size = zipfile.ZipFile(path).getinfo("agent.json").file_size
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", size), struct.pack("<I", 100)))
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        read_archive(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MEGABYTE


def test_what_is_written_can_be_read(tmp_path):
    sparse = torch.eye(1000, dtype=torch.float64)
    write_archive(path := tmp_path / "agent.zip", "sdpi", {}, {"a": sparse})
    with pytest.raises(ValueError, match="number of values"):
        write_archive(path, "sdpi", {"names": ["x"] * 20_000}, {})
    assert torch.equal(read_archive(path)[2]["a"], sparse)
    assert json.loads(zipfile.ZipFile(path).read("agent.json"))["version"] == 3


def test_a_box_has_two_rows():
    assert isinstance(box_from_tensor(torch.tensor([[0.0], [1.0]])), Box)
    with pytest.raises(ValueError, match=r"shape \(1000, 1\)"):
        box_from_tensor(torch.zeros(1000, 1))


def test_a_constant_listed_many_times_buys_a_graph_no_more_memory():
    record = {"nodes": [["empty.memory_format", [[2**26]], {}]], "output": {"value": 0}, "constants": ["a"] * 1000}
    with pytest.raises(TraceError, match="more than the limit"):
        Graph.from_record(record, {"a": torch.zeros(10**5)})(torch.zeros(1))
