"""The temporal frequency-spatial fusion (TFSF) encoder, which turns seven frames into a retrieval key."""
