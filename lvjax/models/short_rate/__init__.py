"""`short-rate`: volatility from history."""

from lvjax.models import Family
from lvjax.models.short_rate import chart, job

FAMILY = Family(job.Job, job.build, None, chart.PANELS, sequential=lambda _: True)
