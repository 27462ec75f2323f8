"""Draw the figures. They use no pyplot, so they need no screen and leave no state behind.

Read `style` and `saving` first, which the others share. Then, by what is drawn:

- scores against bytes, rounds or ε: `runs` for single runs, `methods` for a comparison, and
  `comparison` for the files in a comparison's folder;
- a study's range of sizes: `sizes`;
- a model of images: `protocentroids`, with `handwriting_images` for prepared handwriting;
- the paper's sweeps: `line_charts`.
"""
