"""The rows of a study at each stage, held in blocks, and sums over them."""
