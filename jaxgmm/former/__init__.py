"""All that the pickles of earlier releases need: names that have moved, and fields that have changed.

A pickled result names a few functions and classes. A pickled simulation holds any model, fit or refit among its
values, by the module of its class and with its fields. So whoever moves or changes one of those adds a row here.
"""

from jaxgmm.former._fields import upgrade_arguments, upgrade_fields
from jaxgmm.former._names import answer_to_former_names, keeps_stored_name
