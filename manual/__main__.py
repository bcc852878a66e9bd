"""Write the stored tables into the manual."""

from manual.figures import write_figures

write_figures()
