"""What the recorder refuses, and what a graph from a file may not do."""

import copy
import io
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from sdpi_rl.graphs.graph import Graph, TraceError, trace
from sdpi_rl.graphs.replay import Replay
from sdpi_rl.problem.promotion import call_promoted

X = torch.rand(40, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def through_shared_memory(x):
    array = np.zeros(1)
    torch.from_numpy(array).copy_(x.max())
    return array[0]


def through_a_kept_view(x):
    tensor = torch.zeros(1, dtype=x.dtype)
    array = tensor.numpy()
    tensor += x.max()
    return array[0]


def swallowed(x):
    try:
        return float(x.max())
    except ValueError:
        return 0.0


def in_a_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(x.max).result()


EXITS = {
    "numpy": lambda x: x.detach().numpy().max(),
    "forced numpy": lambda x: x.numpy(force=True).max(),
    "asarray": lambda x: np.asarray(x).max(),
    "ufunc": lambda x: np.sin(x).max(),
    "dlpack": lambda x: np.from_dlpack(x).max(),
    "capsule": lambda x: torch.from_dlpack(torch.utils.dlpack.to_dlpack(x)).numpy().max(),
    "tolist": lambda x: x.data.tolist()[0][0],
    "item": lambda x: x.max().item(),
    "float": lambda x: float(x.max()),
    "math": lambda x: math.sin(x.max()),
    "int": lambda x: int(x.max()),
    "index": lambda x: [0, 9][(x.max() > 2).long()],
    "bool": lambda x: x.max(),
    "in": lambda x: 3.0 in x,
    "equal": lambda x: torch.equal(x, 2 * x),
    "allclose": lambda x: torch.allclose(x, 2 * x),
    "list of tensors": lambda x: torch.tensor([x[0, 0], x[0, 1]]).tolist()[0],
    "old constructor": lambda x: torch.Tensor([x[0, 0]]).tolist()[0],
    "text": lambda x: "5." * 9 in str(x),
    "format": lambda x: len(f"{x[0, 0]:.0f}"),
    "pointer": lambda x: x.data_ptr() % 2,
    "storage": lambda x: x.untyped_storage()[7] // 200,
    "pickle": lambda x: len(pickle.dumps(x)) // 9999,
    "save": lambda x: torch.save(x, io.BytesIO()) or 0,
    "deepcopy": lambda x: copy.deepcopy(x).numpy().max(),
    "apply": lambda x: x.clone().apply_(abs).ndim,
    "length of a selection": lambda x: len(x[x > 2]),
    "shape of a selection": lambda x: x[x > 2].abs().shape[0],
    "nonzero": lambda x: len((x > 2).nonzero()),
    **{f.__name__: f for f in (through_shared_memory, through_a_kept_view, swallowed)},
}


@pytest.mark.parametrize("name", EXITS)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_branch_on_a_value_is_refused_though_no_example_takes_it(name):
    def function(x):
        return 10 * x if EXITS[name](x) > 2 else x

    assert torch.equal(function(X), X)
    with pytest.raises(TraceError):
        trace(function, [X])


def test_replacing_a_tensor_s_data_is_refused():
    def function(x):
        y = x.clone()
        y.data = x.clamp(max=2)
        return y

    with pytest.raises(TraceError, match="by data"):
        trace(function, [X])


def test_what_is_computed_out_of_sight_is_refused():
    with pytest.raises(TraceError, match="outside torch"):
        trace(lambda x: x + in_a_thread(x).clamp(min=0) * 1e-30, [X])


def test_every_example_is_compared_at_the_function_s_own_scale():
    with pytest.raises(TraceError, match="outside torch"):
        trace(lambda x: 1e-20 * (x if len(x) < 40 else torch.cat([x[:-1], 2 * x[-1:]])), [X])


def test_constants_may_leave_torch_and_be_written_to():
    gain = torch.tensor([2.0, 3.0], dtype=torch.float64)

    def function(x):
        shift = x.new_tensor([1.0, 1.0])
        shift[0] += gain.tolist()[1]
        return x * float(gain[0]) + shift if gain.sum() > 0 else x

    graph = trace(function, [X])
    gain.zero_()
    assert torch.equal(graph(X), 2 * X + torch.tensor([4.0, 1.0])) and torch.equal(graph(X), graph(X))


@pytest.mark.parametrize("level", [-1, *X[:18, 0].sort().values[[0, 1, 2, 9]].tolist(), 2])
def test_a_masked_assignment_is_recorded_however_many_rows_it_meets(level):
    def function(x):
        y, low = x.clone(), x[:, 0] <= level
        y[low, 1] = x[low, 0].sin()
        y[low] *= 2
        return y

    assert torch.equal(trace(function, [X])(3 * X - 1.5), function(3 * X - 1.5))


def test_a_large_graph_within_the_limit_loads_and_is_recorded_again():
    table = torch.rand(2**20, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    graph = trace(lambda x: table[(x * 99).long().repeat(1, 9)].sum(1), [X])
    loaded = Graph.from_record(*graph.to_record("f"))
    assert torch.equal(call_promoted(loaded, X[:7]), graph(X[:7])) and trace(loaded, [X]).nodes == graph.nodes


def test_inference_mode_gives_the_same_operations():
    with torch.inference_mode():
        weight = torch.eye(2, dtype=torch.float64)
        graph = trace(lambda x: (x @ weight.T.square()).square(), [X.clone()])
    assert [node[0].partition(".")[0] for node in graph.nodes] == ["permute", "pow", "mm", "pow"]


def test_a_replay_has_the_slopes_of_its_values_and_leaves_its_arguments_alone():
    def function(x):
        x[x < 0.5] = 0.0
        return x.detach() * x

    x, replay = X.clone().requires_grad_(), pickle.loads(pickle.dumps(Replay(trace(function, [X]), [X])))
    assert torch.equal(torch.autograd.grad(replay(x).sum(), x)[0], 2 * X * (X >= 0.5)) and torch.equal(x, X)


@pytest.mark.parametrize("name", ["from_file.default", "__class__.default", "rand.default", "mul.left_t", "add"])
def test_an_operation_off_the_table_is_refused(name):
    with pytest.raises(TraceError, match="not supported"):
        Graph([[name, [], {}]], {"value": 0}, [])


GREEDY = """
import resource, torch
from sdpi_rl.graphs.graph import Graph, TraceError

x, v1, v2 = ({"value": i} for i in range(3))
wide = ["ones.default", [[30_000]], {}]
graphs = [
    [["ones.default", [[10**8]], {}]],
    [["zeros.default", [[{"batch": [10**8, 0]}]], {}]],
    [["ones.default", [[10**7]], {}]] * 100,
    [["scalar_tensor.default", [10**9], {"dtype": {"torch": "int64"}}], ["ones.default", [[v1]], {}]],
    [["eye.default", [30_000], {}]],
    [["arange.start_step", [0, 1, 1e-9], {}]],
    [["linspace.default", [0, 1, 10**9], {}]],
    [["repeat.default", [x, [10**4, 10**4]], {}]],
    [["constant_pad_nd.default", [x, [0, 10**8]], {}]],
    [["expand.default", [x, [10**9, -1, -1]], {}], ["sum.default", [v1], {}]],
    [["new_ones.default", [x, [10**7]], {}], ["unbind.int", [v1], {}]],
    [wide, ["diag_embed.default", [v1], {}]],
    [wide, ["unsqueeze.default", [v1, 1], {}], ["mul.Tensor", [v1, v2], {}]],
    [wide, ["cat.default", [[v1] * 2000], {}]],
    [["ones.default", [[30_000, 0]], {}], ["t.default", [v1], {}], ["mm.default", [v1, v2], {}]],
]
used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29, -1))
for nodes in graphs:
    try:
        Graph.from_record({"nodes": nodes, "output": x, "constants": []}, {})(torch.ones(5, 2))
    except TraceError as error:
        assert "limit of 33,554,432 numbers" in str(error) or "plain number" in str(error), error
    else:
        raise SystemExit(f"accepted {nodes[:3]}")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_greedy_graph_is_refused_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", GREEDY], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
