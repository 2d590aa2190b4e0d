//! Checks the actor's turn and the cross-shard lock under every interleaving that loom can find.
//!
//! The server's own `turn.rs` and `lock.rs` are compiled here, against loom's atomics and a model of the
//! mailbox. Loom fails a test on a data race, on a deadlock, and so on a lost wake-up.

#[expect(dead_code, reason = "the server uses more of the module than these tests do")]
#[path = "../../src/keyspace/route.rs"]
mod keyspace;
#[expect(dead_code, reason = "as above")]
#[path = "../../src/engine/actor/lock.rs"]
mod lock;
mod sync;
#[expect(dead_code, reason = "as above")]
#[path = "../../src/engine/actor/turn.rs"]
mod turn;

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use keyspace::{Router, ShardSet};
use lock::Turns;
use loom::cell::UnsafeCell;
use loom::future::block_on;
use loom::thread;
use turn::Actor;

/// State whose every access loom checks for a race.
#[derive(Default)]
struct Log(UnsafeCell<Vec<u32>>);

// SAFETY: loom panics if a write races with any other access.
unsafe impl Sync for Log {}

impl Log {
    fn add(&mut self, entry: u32) {
        // SAFETY: loom panics unless this access is exclusive.
        self.0.with_mut(|log| unsafe { (*log).push(entry) });
    }

    fn undo(&mut self) {
        // SAFETY: as above.
        self.0.with_mut(|log| unsafe { (*log).pop() });
    }

    fn read(&self) -> Vec<u32> {
        // SAFETY: loom panics if this access races with a write.
        self.0.with(|log| unsafe { (*log).clone() })
    }
}

fn check(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(2);
    builder.check(model);
}

fn shared() -> Arc<Actor<Log>> {
    Arc::new(Actor::new(Log::default()))
}

fn spawn_adder(actor: &Arc<Actor<Log>>, entry: u32) -> thread::JoinHandle<()> {
    let actor = actor.clone();
    thread::spawn(move || block_on(actor.turn()).add(entry))
}

fn spawn_reader(actor: &Arc<Actor<Log>>) -> thread::JoinHandle<()> {
    let actor = actor.clone();
    thread::spawn(move || _ = block_on(actor.share()).read())
}

/// Also shows that the actor was left idle.
fn sorted_log(actor: &Actor<Log>) -> Vec<u32> {
    let mut log = actor.try_turn().expect("the actor is idle").read();
    log.sort_unstable();
    log
}

#[test]
fn turns_exclude_each_other_and_every_waiter_gets_one() {
    check(|| {
        let actor = shared();
        let others = [spawn_adder(&actor, 1), spawn_adder(&actor, 2)];
        block_on(actor.turn()).add(3);
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(sorted_log(&actor), [1, 2, 3]);
    });
}

#[test]
fn a_message_runs_before_any_later_turn() {
    check(|| {
        let actor = shared();
        let holder = spawn_adder(&actor, 1);
        let sender = thread::spawn({
            let actor = actor.clone();
            move || actor.send(|log| log.add(2))
        });
        actor.send(|log| log.add(3));
        assert!(block_on(actor.turn()).read().contains(&3));
        [holder, sender].into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(sorted_log(&actor), [1, 2, 3]);
    });
}

#[test]
fn shares_and_turns_exclude_each_other() {
    check(|| {
        let actor = shared();
        let others = [spawn_reader(&actor), spawn_adder(&actor, 1)];
        actor.try_share().inspect(|log| _ = log.read());
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(sorted_log(&actor), [1]);
    });
}

#[test]
fn a_message_runs_before_any_later_share() {
    check(|| {
        let actor = shared();
        let reader = spawn_reader(&actor);
        let share = actor.try_share();
        actor.send(|log| log.add(1));
        drop(share);
        assert_eq!(block_on(actor.share()).read(), [1]);
        reader.join().unwrap();
        assert_eq!(sorted_log(&actor), [1]);
    });
}

#[test]
fn shares_overlap_until_there_is_mail_or_no_room_to_count_them() {
    check(|| {
        let actor = shared();
        let mut shares: Vec<_> = std::iter::from_fn(|| actor.try_share()).collect();
        assert_eq!(shares.len(), 63);
        shares.truncate(1);
        actor.send(|log| log.add(1));
        assert!(actor.try_share().is_none() && shares[0].read().is_empty());
        shares.clear();
        assert_eq!(sorted_log(&actor), [1]);
    });
}

#[test]
fn a_waiter_may_be_cancelled_at_any_point() {
    for polls in 1..=3 {
        check(move || {
            let actor = shared();
            let greedy = thread::spawn({
                let actor = actor.clone();
                move || (1..=2).for_each(|entry| block_on(actor.turn()).add(entry))
            });
            {
                let mut waiting = pin!(actor.turn());
                _ = (0..polls).any(|_| {
                    waiting.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready()
                });
            }
            greedy.join().unwrap();
            assert_eq!(sorted_log(&actor), [1, 2]);
        });
    }
}

#[test]
fn a_waiter_that_keeps_losing_is_handed_the_turn() {
    check(|| {
        let actor = shared();
        let mut waiting = pin!(actor.turn());
        let mut overtakes = 0;
        // The rival takes the turn back before every one of the waiter's chances to run.
        while let Some(_rival) = actor.try_turn() {
            assert!(waiting.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            overtakes += 1;
            assert!(overtakes <= sync::PATIENCE + 1, "the waiter starves");
        }
        assert!(matches!(waiting.poll(&mut Context::from_waker(Waker::noop())), Poll::Ready(_)));
    });
}

#[test]
fn overlapping_sets_of_turns_neither_deadlock_nor_interleave() {
    fn add_to_all(actors: &[Actor<Log>], shards: &[usize], entry: u32) {
        let ids =
            shards.iter().map(|&index| Router::new(3, false).all().iter().nth(index).unwrap());
        let wanted = ids.fold(ShardSet::EMPTY, |set, id| set | id);
        let mut turns = Turns::none_of(actors);
        if turns.try_take(wanted).is_some() {
            block_on(turns.take_rest(wanted));
        }
        wanted.iter().for_each(|id| turns.get_mut(id).add(entry));
    }

    check(|| {
        let actors: Arc<[_]> = (0..3).map(|_| Actor::new(Log::default())).collect();
        let others = [(&[2, 1, 0][..], 1), (&[1, 2], 2)].map(|(shards, entry)| {
            let actors = actors.clone();
            thread::spawn(move || add_to_all(&actors, shards, entry))
        });
        add_to_all(&actors, &[2, 0], 3);
        others.into_iter().for_each(|other| other.join().unwrap());

        // Shard 2 saw all three units, and the others must agree with it on their order.
        let logs: Vec<_> = actors.iter().map(|actor| actor.try_turn().unwrap().read()).collect();
        let order_without =
            |absent| logs[2].iter().copied().filter(|&entry| entry != absent).collect::<Vec<_>>();
        assert_eq!((&logs[0], &logs[1], logs[2].len()), (&order_without(2), &order_without(3), 3));
    });
}

#[test]
fn holders_that_cross_into_each_others_shards_neither_deadlock_nor_interleave() {
    /// Writes to its own shard and then to the other, and starts again if that is busy.
    fn cross(actors: &[Actor<Log>], own: usize, entry: u32) {
        let both = Router::new(2, false).all();
        let [own, other] = [own, 1 - own].map(|index| both.iter().nth(index).unwrap());
        let mut turns = Turns::none_of(actors);
        for wanted in [own.into(), both] {
            if turns.try_take(wanted).is_some() {
                block_on(turns.take_rest(wanted));
            }
            turns.get_mut(own).add(entry);
            if turns.try_add(other.into()).is_none() {
                return turns.get_mut(other).add(entry);
            }
            turns.get_mut(own).undo();
        }
        panic!("a holder of both turns lacked one");
    }

    check(|| {
        let actors: Arc<[_]> = (0..2).map(|_| Actor::new(Log::default())).collect();
        let others = [(0, 1), (1, 2)].map(|(own, entry)| {
            let actors = actors.clone();
            thread::spawn(move || cross(&actors, own, entry))
        });
        cross(&actors, 1, 3);
        others.into_iter().for_each(|other| other.join().unwrap());
        let [first, second] = [0, 1].map(|index| actors[index].try_turn().unwrap().read());
        assert_eq!((&first, first.len()), (&second, 3));
    });
}
