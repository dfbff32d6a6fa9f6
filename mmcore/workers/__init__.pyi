from .jobs import run_jobs as run_jobs
from .layout import Aligned as Aligned, align as align, map_rows as map_rows
from .rounds import Question as Question, Rounds as Rounds
