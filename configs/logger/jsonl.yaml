kind: jsonl
