"""The closed loop: locate, restore, re-dispatch and settle. And the meter audit."""
