"""Merge methods: element-wise expressions in float32, which the kernel can fuse."""

from workers.methods import linear, slerp, task_arithmetic, ties
from workers.methods.method import Method

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        ties.TIES,
        ties.DARE_TIES,
        task_arithmetic.DARE_LINEAR,
        task_arithmetic.TASK_ARITHMETIC,
        linear.LINEAR,
        slerp.SLERP,
    )
}
