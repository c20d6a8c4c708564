"""Train a LoRA expert of the base model on one task's rows."""

import json
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from tasks import PROMPT
from transformers import AutoModelForCausalLM, AutoTokenizer

RANK, RATE, BATCH = 16, 1e-3, 4
_NOT_LEARNT = -100


def train_expert(base: Path, table: Path, folder: Path, seed: int) -> Path:
    """Make one pass over the rows and learn their answers, unless `folder` has the expert."""
    if folder.exists():
        return folder
    torch.manual_seed(seed)
    tokenizer = AutoTokenizer.from_pretrained(base)
    model = AutoModelForCausalLM.from_pretrained(base, dtype=torch.float32, use_kernels=False)
    model = get_peft_model(
        model, LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules="all-linear")
    )
    learnt = [tensor for tensor in model.parameters() if tensor.requires_grad]
    optimizer = torch.optim.AdamW(learnt, RATE, weight_decay=0)
    rows = [json.loads(line) for line in table.read_text().splitlines()]
    steps = len(rows) // BATCH
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = RATE * min((step + 1) / 10, 1 - step / steps)
        tokens, labels = _batch(tokenizer, rows[step * BATCH :][:BATCH])
        model(input_ids=tokens, labels=labels, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(learnt, 1.0)
        optimizer.step()
        optimizer.zero_grad()
    partial = folder.with_suffix(".partial")
    model.save_pretrained(partial)
    return partial.rename(folder)


def _batch(tokenizer, rows: list[dict[str, str]]) -> tuple[torch.Tensor, torch.Tensor]:
    """Tokens and labels, padded at the end, where no answer can see the padding."""
    tokens, labels = [], []
    for row in rows:
        prompt = tokenizer.encode(PROMPT.format(question=row["question"]))
        answer = [*tokenizer.encode(f" {row['answer']}"), tokenizer.eos_token_id]
        tokens.append(torch.tensor(prompt + answer))
        labels.append(torch.tensor([_NOT_LEARNT] * len(prompt) + answer))
    pad = torch.nn.utils.rnn.pad_sequence
    return pad(tokens, batch_first=True), pad(labels, batch_first=True, padding_value=_NOT_LEARNT)
