from lattice.simulation import pace


def test_a_fused_run_has_the_same_chunks_whether_it_was_asked_for_or_chosen():
    work = 50 * 512**2
    assert pace.steps_per_chunk(work, "auto") == pace.steps_per_chunk(work, "fused")
