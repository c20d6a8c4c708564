"""Merge methods: element-wise expressions in float32, which the kernel can fuse."""

from workers.methods import linear, slerp, task_arithmetic, ties
from workers.methods.method import Method
from workers.methods.thinning import Drop, Trim

METHODS: dict[str, Method] = {
    "ties": Method(ties.combine, Trim),
    "dare_ties": Method(ties.combine, Drop, needs_density=True),
    "dare_linear": Method(task_arithmetic.combine, Drop, needs_density=True),
    "task_arithmetic": Method(task_arithmetic.combine),
    "linear": Method(linear.combine, normalizes=True, weighing=linear.Shares),
    "slerp": Method(slerp.combine, normalizes=None, weighing=slerp.Arc, finetunes=1),
}
