from threadpoolctl import threadpool_info, threadpool_limits

from dopt.cluster.blas import one_blas_thread


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_the_limit_lasts_until_the_last_user_has_left():
    first, second = one_blas_thread(), one_blas_thread()
    with one_blas_thread():
        pass  # which loads the libraries
    with threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before
