"""Write the API page, and the stored tables, into the manual."""

from manual import api
from manual.figures import write_figures

api.PAGE.write_text(api.page(), encoding="utf-8")
write_figures()
