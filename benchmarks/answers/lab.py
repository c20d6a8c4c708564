"""Score merges of a family in this process, with the service's own TIES."""

from pathlib import Path

import numpy as np
import torch
from families import make_family

from workers.methods import ties
from workers.methods.method import Elements

_ANSWERS_AT_ONCE = 1100  # to stay in the cache


class Lab:
    def __init__(self, name: str, folder: Path) -> None:
        """It trains the family, unless `folder` has it."""
        path = folder / f"{name}.pt"
        self.family = make_family(name, torch.load(path) if path.exists() else None)
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            torch.save(self.family.sources, path)
        base, *finetunes = self.family.sources.values()
        self._elements = Elements(base, finetunes, [each - base for each in finetunes])
        layout = self.family.model.layout
        self.shape = (len(finetunes), len(layout.groups))
        groups = torch.cat([torch.full((slot.size,), slot.group) for slot in layout.slots])
        self._spread = torch.nn.functional.one_hot(groups).float().T.contiguous()

    @torch.inference_mode()
    def right(self, points: object, rows: torch.Tensor) -> np.ndarray:
        """[merge, question]"""
        weights = torch.tensor(np.array(points, np.float32)).view(-1, *self.shape)
        found = []
        for some in weights.split(max(1, _ANSWERS_AT_ONCE // len(rows))):
            merged = [ties.combine(self._elements, each @ self._spread, False) for each in some]
            logits = self.family.model.logits(torch.stack(merged), rows[:, :-1])
            found.append(logits.max(dim=-1).indices == rows[:, -1])
        return torch.cat(found).numpy().astype(float)
