"""How a sealed period becomes a checkpoint: records, the agreement on one, and its publication."""
