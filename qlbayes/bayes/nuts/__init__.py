"""The No-U-Turn sampler (nutpie) on our compiled log posterior density."""
