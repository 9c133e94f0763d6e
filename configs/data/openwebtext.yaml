# GPT-2 tokens, with the last 100,000 documents held out.
kind: hf
path: Skylion007/openwebtext
tokenizer: openai-community/gpt2
length: 1024
valid_documents: 100000
