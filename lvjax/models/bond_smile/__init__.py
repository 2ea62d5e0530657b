"""`bond-smile`: a bond's smile, from that of its yield."""

from lvjax.models import Family
from lvjax.models.bond_smile import chart, job, pricing

FAMILY = Family(job.Job, job.build, pricing.batches, chart.PANELS, sequential=lambda _: True)
