"""GMMV-AMP (Algorithm 1): its parts, the layer, the loop and the fused kernel."""
