"""`verify`: what a change of operation has saved, measured after the fact."""
