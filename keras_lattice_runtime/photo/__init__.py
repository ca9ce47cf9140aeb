"""Picture files, and the codec that compresses them."""
