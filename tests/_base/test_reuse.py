from metersync._base.reuse import Reuse, nothing_kept, reused


def test_what_is_made_is_kept_until_it_has_gone_unused_for_some_turns():
    reuse, made = Reuse(), []

    def turn(*keys):
        with reuse.turn():
            return [reused(key, lambda key=key: made.append(key) or len(made)) for key in keys]

    assert turn("rare", "often", "often") == [1, 2, 2]
    assert [turn("often") for _ in range(3)] == [[2]] * 3
    assert turn("rare") == [1]
    assert [turn("often") for _ in range(5)] == [[2]] * 5
    assert turn("rare") == [3]
    with reuse.turn():
        reuse.forget_earlier()
    assert turn("rare") == [4]
    with reuse.turn(), nothing_kept():
        assert reused("rare", lambda: "afresh") == "afresh"
