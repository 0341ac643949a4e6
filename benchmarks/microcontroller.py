"""Exported C on an emulated Cortex-M4F: instructions, RAM and flash, for the agents of the last release.

It needs Arm's compiler and an emulator. On Debian:

    apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi
    pip install unicorn

Instructions are the most that one call took; they are not cycles. RAM is the deepest stack, any static data, and the
controller's memory. Flash includes what is used of libm. The error is against Python, as a share of each control's
range. The seed chooses the states and the noise.
"""

import functools
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
import unicorn
from unicorn import arm_const

import sdpi_rl
from benchmarks import harness

RELEASED = Path(__file__).parents[1] / "tests/release/format_2/shipped"
CORE = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
FLAGS = [*CORE, "-O2", "-ffunction-sections", "-fdata-sections"]
STATES = 64
FLASH, RAM, SIZE = 0x10000, 0x20000000, 0x400000
INPUT, OUTPUT, RETURN = RAM, RAM + 0x1000, FLASH - 4
PAINT = 0xA5  # of the stack, to see how deep a call went
SCRIPT = f"""SECTIONS {{
  .text {FLASH} : {{ *(.text*) *(.rodata*) }}
  .ARM.exidx : {{ *(.ARM.exidx*) }}
  .data {RAM + 0x2000} : {{ *(.data*) }}
  .bss : {{ *(.bss*) }}
}}"""
CALLERS = {
    "law": "void act(const real *in, real *u) { law(in[0], in + 1, u); }",
    "controller": """
static law_memory memory;
static int is_started;
void act(const real *y, real *u) {
  if (!is_started) law_reset(&memory);
  is_started = 1;
  law_step(&memory, y, u);
}""",
}


class Chip:
    """law.c and one of the `CALLERS`, built in `folder` and loaded."""

    def __init__(self, folder: Path, caller: str, precision: str) -> None:
        def tool(name: str, *arguments: str) -> str:
            return subprocess.check_output([f"arm-none-eabi-{name}", *arguments], cwd=folder, text=True)

        real = "float" if precision == "float32" else "double"
        (folder / "act.c").write_text(f'#include "law.h"\ntypedef {real} real;\n{CALLERS[caller]}\n')
        (folder / "chip.ld").write_text(SCRIPT)
        linking = ["-nostartfiles", "--specs=nano.specs", "-Tchip.ld", "-Wl,--gc-sections,--entry=act"]
        tool("gcc", *FLAGS, *linking, "act.c", "law.c", "-lm", "-o", "law.elf")
        symbols = {line.split()[-1]: line.split()[0] for line in tool("nm", "law.elf").splitlines()}
        text, data, zeroed = map(int, tool("size", "law.elf").splitlines()[1].split()[:3])
        self.entry = int(symbols["act"], 16) | 1
        self.has_doubles = any(name.startswith("__aeabi_d") or name.endswith("2d") for name in symbols)
        self.flash = text + data
        self.static = data + zeroed
        self.precision = precision
        self.instructions = 0

        self.core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self.core.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        self.core.mem_map(0, SIZE)
        self.core.mem_map(RAM, SIZE)
        for section, address in ((".text", FLASH), (".data", RAM + 0x2000)):
            tool("objcopy", "-O", "binary", "-j", section, "law.elf", "section")
            self.core.mem_write(address, (folder / "section").read_bytes())
        self.core.mem_write(RAM + SIZE // 2, bytes([PAINT]) * (SIZE // 2))
        self.length = functools.cache(self._length)
        self.core.hook_add(unicorn.UC_HOOK_BLOCK, self._count)

    def _length(self, address: int, size: int) -> int:
        """The instructions in a block. In Thumb, a halfword from 0xE800 up starts one of two halfwords."""
        halfwords = iter(np.frombuffer(self.core.mem_read(address, size), np.uint16))
        count = 0
        for halfword in halfwords:
            count += 1
            if halfword >= 0xE800:
                next(halfwords)
        return count

    def _count(self, core: unicorn.Uc, address: int, size: int, _: None) -> None:
        self.instructions += self.length(address, size)

    def act(self, inputs: np.ndarray, controls: int) -> tuple[np.ndarray, int]:
        """The controls, and the instructions that they took."""
        self.core.mem_write(INPUT, inputs.astype(self.precision).tobytes())
        self.core.reg_write(arm_const.UC_ARM_REG_R0, INPUT)
        self.core.reg_write(arm_const.UC_ARM_REG_R1, OUTPUT)
        self.core.reg_write(arm_const.UC_ARM_REG_SP, RAM + SIZE)
        self.core.reg_write(arm_const.UC_ARM_REG_LR, RETURN | 1)
        self.instructions = 0
        self.core.emu_start(self.entry, RETURN)
        return np.frombuffer(self.core.mem_read(OUTPUT, 8 * controls), self.precision)[:controls], self.instructions

    @property
    def stack(self) -> int:
        """The deepest that it has been, in bytes."""
        return len(bytes(self.core.mem_read(RAM + SIZE // 2, SIZE // 2)).lstrip(bytes([PAINT])))


def emulated(agent: sdpi_rl.SDPI, caller: str, precision: str, inputs: np.ndarray, expected: np.ndarray) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        agent.export(Path(folder, "law.c"), precision=precision)
        chip = Chip(Path(folder), caller, precision)
    assert chip.has_doubles == (precision == "float64")
    controls, instructions = zip(*(chip.act(row, expected.shape[1]) for row in inputs))
    errors = np.abs(np.array(controls) - expected) / (2 * agent.problem.controls.bounds.half_width.numpy())
    return {
        "instructions": max(instructions),
        "RAM, bytes": chip.stack + chip.static,
        "flash, kB": chip.flash / 1e3,
        "error": float(errors.max()),
    }


def law(name: str, precision: str, seed: int) -> dict:
    """`law`, at random times and states of the domain."""
    agent = sdpi_rl.SDPI.load(RELEASED / name)
    problem = agent.result.problem
    t, x, _ = (z.numpy() for z in problem.probe(STATES, problem.domain, torch.Generator().manual_seed(seed)))
    state, parameters = np.split(x, [problem.moving], 1)
    expected = agent.control(t, state, parameters if parameters.size else None)
    return emulated(agent, "law", precision, np.column_stack([t, x]), expected)


def controller(name: str, plant: dict, seed: int) -> dict:
    """`law_step` in float32, on the readings of one episode. The released law is given a filter for `plant`."""
    agent = sdpi_rl.SDPI.load(RELEASED / name)
    agent.plant = sdpi_rl.Plant(**plant) if plant else None
    problem = agent.result.problem
    env = sdpi_rl.ControlEnv(problem.posed, agent.dt, episode_time=problem.duration, plant=agent.plant)
    running = agent.controller()
    readings = agent.own_feedback().plant.readings
    observation, _ = env.reset(seed=seed)
    inputs = []
    expected = []
    is_over = False
    while not is_over:
        inputs.append(observation if problem.is_endless else observation[:-1])
        expected.append(running.step(inputs[-1][:readings], inputs[-1][readings:]))
        observation, _, *ends, _ = env.step(problem.controls.to_action(torch.tensor(expected[-1])).numpy())
        is_over = any(ends)
    return emulated(agent, "controller", "float32", np.array(inputs), np.array(expected))


PLANTS = {
    "crane_step": ("crane", {}),
    "reactor_filter": ("reactor", {"sensors": lambda x: x[:, 1:2], "sensor_noise": 0.5, "bias": 0.1}),
    "crane_filter": ("crane", {"sensors": lambda x: x[:, ::2], "sensor_noise": 0.005, "delay": 0.18, "bias": 0.02}),
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*outside the trained region")
    cases = {
        f"{name}_{precision}": functools.partial(law, name, precision)
        for name in ("crane", "reactor", "duffing")
        for precision in ("float32", "float64")
    }
    harness.main(cases | {case: functools.partial(controller, *each) for case, each in PLANTS.items()}, __doc__)
