"""The host's share of a step on the GPU path, beside fused Adam's whole step on tiny CPU tensors.

The kernels are launched through Triton as on a GPU, up to the driver, which is a stand-in that does nothing. So this
needs no GPU, and says nothing of the time that one would take.
"""

import os
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import torch

import qsgmc
from qsgmc.langevin.backends.triton_gpu import TritonBackend
from qsgmc.priors import Normal

from .harness import Bench, bars, side_by_side
from .steppers import DATA, warmed_up


def stub_launches() -> None:
    import triton
    from triton.backends.compiler import GPUTarget

    utilities = SimpleNamespace(
        get_device_properties=lambda _: {"max_shared_mem": 2**17},
        # A module, a function, its registers and spills, and in later versions its most threads.
        load_binary=lambda *_: (1, 1, 0, 0, 1024)[: 4 if triton.__version__.startswith("3.3") else 5],
        unload_module=lambda _: None,
    )
    driver = SimpleNamespace(
        utils=utilities,
        launcher_cls=lambda *_: lambda *_: None,
        get_current_device=lambda: 0,
        get_current_stream=lambda _=None: 0,
        get_current_target=lambda: GPUTarget("cuda", 80, 32),
        get_active_torch_device=lambda: torch.device("cpu"),
    )
    triton.runtime.driver.set_active(driver)
    TritonBackend.flaw = classmethod(lambda *_: None)


def actions(tensors: int) -> dict[str, Callable[[], Any]]:
    def parameters() -> list[torch.Tensor]:
        found = [torch.zeros(8, requires_grad=True) for _ in range(tensors)]
        for parameter in found:
            parameter.grad = 1e-4 * torch.randn(8)
        return found

    def sampler(params: Any, warmup: int) -> Any:
        return warmed_up(
            qsgmc.QSGNHT(params, num_data=DATA, prior=Normal(), warmup=warmup, directions=0, fused="triton")
        )

    learned, grouped = sampler(parameters(), 4), sampler([{"params": p} for p in parameters()], 4)
    return {
        "Adam, fused": torch.optim.Adam(parameters(), fused=True).step,
        "QSGNHT": sampler(parameters(), 0).step,
        "QSGNHT, learned mass": learned.step,
        "the same, a group for each tensor": grouped.step,
        "stats": lambda: learned.stats,
        "stats, a group for each tensor": lambda: grouped.stats,
    }


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("host", __doc__, argv)
    if os.environ.get("TRITON_INTERPRET") == "1":
        bench.fail("TRITON_INTERPRET is set, and the interpreter would run the kernels")
    stub_launches()
    seconds = side_by_side(actions(bench["tensors"]), bench["rounds"], bench["calls"])
    ratios = {name: time / seconds["Adam, fused"] for name, time in seconds.items()}
    rows = [{"call": name, "ms": 1e3 * seconds[name], "times fused Adam's": ratios[name]} for name in seconds]
    bench.table(f"Host time at {bench['tensors']} tensors, with launches stubbed", rows)
    bars(bench.panels(1, 1, 6, 3)[0], ratios, "Host time over fused Adam's")
    bench.save_picture()


if __name__ == "__main__":
    main()
