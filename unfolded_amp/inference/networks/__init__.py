"""What the learned networks are built from. Each part is plain torch, and can run on a kernel."""
