import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from workers.kernel import FUSE_TENSORS_FROM, Kernel
from workers.methods import METHODS


def merged(kernel, sources, weights, dtype=torch.float32):
    out = torch.empty(len(sources[0]), dtype=dtype)
    kernel(out, sources, torch.tensor(weights))
    return out


PLAIN = Kernel(METHODS["ties"], fuse=False)


def test_only_differences_of_the_elected_sign_are_added():
    base = [1.0, 1.0, 1.0, 1.0]
    first, second = [3.0, 3.0, 2.0, 0.0], [2.0, -4.0, -1.0, 1.0]
    # Weighted differences: (2, .5) agree; (2, -2.5) elect minus; (1, -1) tie, so plus; (-1, 0).
    result = merged(PLAIN, torch.tensor([base, first, second]), [1.0, 0.5])
    assert result.tolist() == [3.5, -1.5, 2.0, 0.0]


QUARTERS = st.integers(-8, 8).map(lambda n: n / 4)


@given(QUARTERS, st.lists(st.tuples(QUARTERS, QUARTERS), min_size=1, max_size=5))
def test_each_element_follows_the_definition(base, finetunes):
    differences = [weight * (value - base) for value, weight in finetunes]
    kept = [d for d in differences if (d > 0 if sum(differences) >= 0 else d < 0)]
    sources = torch.tensor([[base]] + [[value] for value, _ in finetunes])
    assert merged(PLAIN, sources, [weight for _, weight in finetunes]).item() == base + sum(kept)


def test_a_nan_in_a_source_is_not_voted_away():
    assert merged(PLAIN, torch.tensor([[0.0], [1.0], [np.nan]]), [1.0, 1.0]).isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_fused_kernel_gives_the_plain_paths_bits_without_compiling_again(dtype):
    fused = Kernel(METHODS["ties"], fuse=True)
    generator = torch.Generator().manual_seed(0)
    for stance, size, start in [("default", 300_001, 0), ("fail_on_recompile", 70_000, 13)]:
        base = torch.randn(size, generator=generator)
        noisy = [base + 0.02 * torch.randn(size, generator=generator) for _ in range(3)]
        sources = [source.to(dtype)[start:] for source in [base, *noisy]]
        weights = torch.randn(3, generator=generator).tolist()
        with torch.compiler.set_stance(stance):
            result = merged(fused, sources, weights, dtype)
        assert fused.is_fused
        in_float32 = merged(PLAIN, [source.float() for source in sources], weights)
        assert torch.equal(result, merged(PLAIN, sources, weights, dtype))
        assert torch.equal(result, in_float32.to(dtype))


def test_a_machine_without_a_compiler_takes_the_plain_path(tmp_path):
    program = f"""
import torch
from workers.kernel import Kernel
from workers.methods import METHODS
kernel, out = Kernel(METHODS["ties"], fuse=True), torch.zeros({FUSE_TENSORS_FROM})
kernel(out, [out + 1, out + 3], torch.tensor([0.5]))
print(kernel.is_fused, out.unique().tolist())
"""
    environment = {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "False [2.0]\n", done.stderr
