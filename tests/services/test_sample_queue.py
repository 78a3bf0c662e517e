"""The queue gives back every sample, however its table has had to grow."""

import numpy as np
import pytest

from kneecast.telemetry import Samples
from kneecast.telemetry.samples import COLUMNS, MIN_CELL
from kneecast_services.ingestor.partitions.sample_queue import SampleQueue
from kneecast_services.ingestor.reading.batches import Batch


@pytest.mark.parametrize("seed", range(10))
def test_samples_with_and_without_extremes_come_back_in_order(seed):
    random, queue = np.random.default_rng(seed), None
    for _ in range(3):
        queue, sent, senders = SampleQueue(queue), [], []
        for _ in range(random.integers(1, 8)):
            table = random.random((random.choice([1, 5, 90]), len(COLUMNS)))
            if random.random() < 0.8:
                table[:, MIN_CELL:] = np.nan
                table = table[:, : random.choice([MIN_CELL, len(COLUMNS)])]
            ids, index = list(random.permutation(["a", "b", "c"])), random.integers(0, 3, len(table))
            sent.append(Samples(table, np.empty((len(table), 0), np.int16)))
            senders += [ids[each] for each in index]
            queue.extend(Batch(ids, None, sent[-1], index, index))
        [(log_ids, log_index, samples, _)] = queue.contents()
        assert [log_ids[each] for each in log_index] == senders
        for name in COLUMNS:
            np.testing.assert_array_equal(getattr(samples, name), np.concatenate([getattr(one, name) for one in sent]))
