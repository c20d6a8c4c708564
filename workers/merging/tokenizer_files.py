"""What a model's folder holds beside its weights."""

from pathlib import Path

from transformers import GenerationConfig, PreTrainedModel

from workers.engine.prompts import end_tokens
from workers.models.pretrained import load_tokenizer
from workers.plan import MergePlan


def save_tokenizer(model: PreTrainedModel, plan: MergePlan, folder: Path) -> None:
    """Save the tokenizer, and give `model` the generation settings that it was scored with."""
    # Loaded anew, because lm-eval gives the tokenizer in use a padding token.
    tokenizer = load_tokenizer(plan.sources[plan.tokenizer])
    tokenizer.save_pretrained(folder)
    model.generation_config = GenerationConfig(
        bos_token_id=tokenizer.bos_token_id,
        eos_token_id=end_tokens(model, tokenizer) or None,
        pad_token_id=tokenizer.pad_token_id,
    )
