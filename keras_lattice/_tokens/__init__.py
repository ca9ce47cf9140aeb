"""The codes behind the tokenizers: their words, their searches and their numbering."""
