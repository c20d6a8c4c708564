"""What fitting by gradient makes larger: a smooth stand-in for the share of right answers."""

import torch
from torch import Tensor

_POWER = 0.25
_SHORT = 8  # tokens


def log_worth(log_likelihoods: Tensor, lengths: Tensor) -> Tensor:
    """Return the logarithm of what each answer is worth, from its log-likelihood and its tokens.

    A short answer is worth the fourth root of its probability. Unlike the log-likelihood, that
    is hardly moved by an answer that is out of reach, and so is nearer to accuracy. A longer answer
    counts as one of eight average tokens, or every long answer would be out of reach.
    """
    return _POWER * log_likelihoods * (_SHORT / lengths.clamp(min=_SHORT))


def scaled_objective(
    log_likelihoods: Tensor, lengths: Tensor, weights: Tensor
) -> tuple[Tensor, float]:
    """Return the weighted sum of the answers' worth, as a tensor whose value is 1 and a factor.

    The sum may be tiny. Its gradient is taken on the tensor, where it does not underflow.
    """
    logs = log_worth(log_likelihoods.double(), lengths) + weights.double().log()
    total = torch.logsumexp(logs.detach(), dim=0)
    return (logs - total).exp().sum(), float(total.exp())
