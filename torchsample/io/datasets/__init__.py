"""What a cached dataset holds beside its tensors, now and in earlier releases."""
