"""What crosses a link, for both sides: messages, batches, and masks of a batch's items."""
