import type { Store } from '../../log/stores.js'
import type { PeerQueue, Task } from './peer-queue.js'
import { MAX_ASKED } from '../messages.js'

export interface PeerQueues {
  /** Of every connected device in the store. */
  in(store: Store): PeerQueue[]
  /** Queues another request for a task's chunk. */
  copy(task: Task, queue: PeerQueue): Task
}

/**
 * Gets a stalled peer's chunks from others that have them. The stalled peer's requests stand, since it may be
 * the only source, and whichever copy comes first ends the task.
 */
export class Takeover {
  /** The queues whose peers have yet to say what they have. */
  private readonly asking = new WeakSet<PeerQueue>()

  constructor(private readonly queues: PeerQueues) {}

  relieve(stalled: PeerQueue): void {
    if (!stalled.watch.stalled) return
    const tasks = [...stalled.unfinished].filter(needsHelp)
    for (const store of new Map(tasks.map(({ store }) => [store.number, store])).values()) {
      const ofStore = tasks.filter((task) => task.store.number === store.number).slice(0, MAX_ASKED)
      for (const helper of this.queues.in(store))
        if (!helper.watch.stalled && !this.asking.has(helper)) void this.ask(helper, stalled, store, ofStore)
    }
  }

  private async ask(
    helper: PeerQueue,
    stalled: PeerQueue,
    store: Store,
    tasks: readonly Task[],
  ): Promise<void> {
    this.asking.add(helper)
    const { answers } = await helper.peer
      .request('has', { store: store.id, hashes: tasks.map(({ hash }) => hash) })
      .catch(() => ({ answers: [] }))
    this.asking.delete(helper)
    const taken = tasks.filter(
      (task, index) => answers[index] && stalled.unfinished.has(task) && needsHelp(task),
    )
    for (const task of taken) {
      task.helper = helper
      const copy = this.queues.copy(task, helper)
      void copy.done.then(({ result, device }) => {
        if (result === 'arrived') task.finish(result, device)
        else if (task.helper === helper) task.helper = undefined
      })
    }
    if (taken.length > 0) this.relieve(stalled)
  }
}

function needsHelp({ helper, isCopy }: Task): boolean {
  return !isCopy && (!helper || helper.watch.stalled)
}
