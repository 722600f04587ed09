"""Schemes, their derivation from flows, and proofs about them. Internal: users import `shadowdr`."""
