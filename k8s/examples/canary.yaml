# Two models behind one name, with a tenth of the conversations on the newer. It takes 6 GPUs.
models:
  - name: qwen-v1
    model: Qwen/Qwen2.5-7B-Instruct
    gpus: 2
  - name: qwen-v2
    model: Qwen/Qwen3-4B-Instruct-2507
    flags: [--max-num-seqs=128]
endpoints:
  assistant: {split: {qwen-v1: 90, qwen-v2: 10}, fallback: [qwen-v1]}
