# Two finetunes solve English word problems. The third reads Japanese ones, and gets them wrong.
# The search looks for a merge that solves the Japanese problems.
name: demo
models:
  base: models/base
  finetunes: [models/english-add, models/english-multiply, models/japanese]
  dtype: float32
merge: {layers_per_group: 1}
optimizer: {name: schedpol, population: 32, generations: 24, init_range: [-0.1, 0.1]}
train:
  subset: 64
  tasks:
    - {dataset: train.jsonl, prompt: "{question}\n", language: ja, max_new_tokens: 12}
test:
  tasks:
    - {dataset: test.jsonl, prompt: "{question}\n", language: ja, max_new_tokens: 12}
