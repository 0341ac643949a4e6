"""That every tensor follows the agent's device. Meta tensors stand in for a GPU."""

import inspect

import pytest
import torch
from cases import QUICK, built_in, double_integrator, seeded, untested
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sdpi_rl import SDPI, Finite
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.solver.fitting import PolicyFit
from sdpi_rl.solver.normal_equations import gram
from sdpi_rl.solver.solution import Solution


class OneDevice(TorchDispatchMode):
    """Fails, as CUDA does, when an operation other than a copy mixes devices."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {leaf.device for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim}
        assert len(devices) <= 1 or "copy" in str(func), f"{func} mixes {devices}"
        return func(*args, **(kwargs or {}))


WEIGHTS = torch.tensor([1.0, 2.0])
PROBLEMS = {
    "dense": lambda: double_integrator(terminal_cost=lambda x: (x * x) @ WEIGHTS, periodic=[0]),
    "finite": lambda: double_integrator(controls=Finite([-1, 1])),
    "ball": lambda: built_in("Eikonal", dim=2),
    "numerical": lambda: double_integrator(dynamics=lambda t, x, u: x + (3 * u).sin()),
    "pairs": lambda: built_in("ActiveBox", dim=20),
    "spectral": lambda: built_in("CoupledLQR", dim=20),
    "windows": lambda: built_in("SparseAllenCahn", dim=24),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_training_step_and_the_feedback_law_stay_on_the_device(name):
    trained, meta = untested(PROBLEMS[name](), steps=1).result.solution, torch.device("meta")
    problem, old = trained.problem, trained.model
    tau, x, _ = problem.probe(4, problem.domain, seeded())
    model = type(old)(problem, old.shape, old.frame, meta)
    model.theta, tau, x, h, N = (z.to(meta) for z in (old.theta, tau, x, trained.equation.h, trained.equation.N))
    solution = Solution(Equation(problem, h, N), model, trained.region, trained.minimiser)
    with OneDevice():
        fit = PolicyFit(solution, tau, x, lambda s, tau, x, p: s.greedy(tau, x, p), "policy")
        results = [
            gram(fit.jacobian(torch.ones_like(tau))),
            fit.trial(model.theta),
            model(tau, x),
            model.slope(tau, x),
        ]
    assert {result.device for result in results} == {meta}


@pytest.mark.parametrize("name", ["dense", "numerical", "windows"])
def test_a_whole_run_never_makes_a_tensor_on_the_default_device(name):
    """Every factory call in the training loop must name its device, or it would land on the CPU under CUDA."""
    problem, loose = PROBLEMS[name](), []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func in (torch.rand, torch.randn, torch.randint, torch.zeros, torch.ones, torch.full, torch.empty):
                caller = inspect.currentframe().f_back.f_code
                if "device" not in (kwargs or {}) and caller.co_name != "__init__":  # sets are built on the CPU
                    loose.append(caller.co_qualname)
            return func(*args, **(kwargs or {}))

    with Watch():
        untested(problem, steps=20)
    assert not loose


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", PROBLEMS)
def test_cuda_trains_and_its_agent_acts_the_same_on_a_cpu(name, tmp_path):
    problem = PROBLEMS[name]()
    agent = untested(problem, **QUICK)
    assert agent.result.solution.model.theta.is_cuda
    agent.save(tmp_path / "agent")
    x = problem.domain.center.numpy() + 0.3
    assert SDPI.load(tmp_path / "agent", device="cpu").value(0.1, x) == pytest.approx(agent.value(0.1, x))
