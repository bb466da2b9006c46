// Every change goes through this one dialog: it says what will happen, takes a reason, and shows a refusal in place.

import { Check, CircleAlert } from 'lucide-preact';
import type { ComponentChildren } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { refresh } from '../cache.ts';
import { Input } from './fields.tsx';
import { Notice } from './states.tsx';

/** What was filled in, by the name of its field. A field that is empty or unticked is absent. */
export type Values = Record<string, string | undefined>;

export interface Question {
  title: string;
  /** What will happen. */
  text: ComponentChildren;
  fields?: ComponentChildren;
  /** On the button that goes ahead. */
  verb: string;
  danger?: boolean;
  /** For what cannot be undone: the text that must be typed first. */
  typed?: string;
  /** The history does not record it, so no reason is asked for. */
  unrecorded?: boolean;
  /** Resolves to what to tell the operator. */
  run(values: Values): Promise<string>;
}

let show: (question: Question) => void = () => {};

export const Ask = ({
  question,
  children,
  look,
}: {
  question: () => Question;
  children: ComponentChildren;
  look?: 'primary' | 'danger' | 'quiet';
}) => (
  <button class={look} onClick={() => show(question())}>
    {children}
  </button>
);

const TOAST_MS = 5000;

/** It lives outside the views, so that a view which changes under it does not take it away. */
export function Dialogs() {
  const [question, setQuestion] = useState<Question>();
  const [toast, setToast] = useState<{ text: string; failed?: boolean }>();
  show = setQuestion;
  useEffect(() => {
    const timer = setTimeout(() => setToast(undefined), toast?.failed ? 6 * TOAST_MS : TOAST_MS);
    return () => clearTimeout(timer);
  }, [toast]);
  return (
    <>
      {question && (
        <Dialog
          question={question}
          onClose={() => setQuestion(undefined)}
          onDone={(text, failed) => setToast({ text, failed })}
        />
      )}
      <div class="toasts" role="status">
        {toast && (
          <p>
            {toast.failed ? <CircleAlert class="bad" size={16} /> : <Check class="good" size={16} />}
            {toast.text}
          </p>
        )}
      </div>
    </>
  );
}

function Dialog({
  question,
  onClose,
  onDone,
}: {
  question: Question;
  onClose: () => void;
  onDone: (text: string, failed?: boolean) => void;
}) {
  const { title, text, fields, verb, danger, typed, unrecorded } = question;
  const dialog = useRef<HTMLDialogElement>(null);
  const [isBusy, setBusy] = useState(false);
  const [isDry, setDry] = useState(false);
  const [error, setError] = useState<string>();
  useLayoutEffect(() => {
    const element = dialog.current!;
    const close = () => element.close();
    element.showModal();
    addEventListener('popstate', close);
    return () => removeEventListener('popstate', close);
  }, []);

  async function submit(form: HTMLFormElement) {
    const values = Object.fromEntries([...new FormData(form)].filter(([, value]) => value !== '')) as Values;
    if (typed && !isSameName(values.typed?.trim() ?? '', typed))
      return setError(`Type ${typed} to go ahead.`);
    setBusy(true);
    setError(undefined);
    try {
      onDone(await question.run({ ...values, reason: values.reason?.trim() || undefined }));
      dialog.current?.close();
    } catch (failure) {
      if (dialog.current?.open) setError((failure as Error).message);
      else onDone(`${verb} failed: ${(failure as Error).message}`, true);
    }
    setBusy(false);
    void refresh();
  }

  return (
    // While a request is under way it stays open, so that its refusal is seen.
    <dialog
      ref={dialog}
      aria-labelledby="question"
      aria-describedby="consequence"
      onClose={onClose}
      onCancel={(event) => isBusy && event.preventDefault()}
    >
      <form
        onKeyDown={keepEnterHarmless}
        onChange={(event) => setDry(new FormData(event.currentTarget).has('dryRun'))}
        onSubmit={(event) => {
          event.preventDefault();
          if (!isBusy) void submit(event.currentTarget);
        }}
      >
        <h2 id="question">{title}</h2>
        <p id="consequence" class="muted">
          {text}
        </p>
        {fields}
        {!unrecorded && (
          <Input
            name="reason"
            label="Reason"
            placeholder="Optional. It is kept in the history."
            maxLength={500}
          />
        )}
        {typed && <Input name="typed" label={`Type ${typed} to confirm`} required />}
        {error && (
          <Notice tone="bad">
            <p>{error}</p>
          </Notice>
        )}
        <div class="buttons">
          <button
            type="button"
            autofocus={danger && !typed && !fields}
            aria-disabled={isBusy}
            onClick={() => isBusy || dialog.current?.close()}
          >
            Not now
          </button>
          <button class={danger ? 'primary danger' : 'primary'} aria-disabled={isBusy}>
            {isBusy ? 'Working…' : isDry ? 'Start dry run' : verb}
          </button>
        </div>
      </form>
    </dialog>
  );
}

/** A browser submits on an Enter that is still held from opening the dialog, or that was meant to tick a box. */
function keepEnterHarmless(event: KeyboardEvent): void {
  const isChoice = (event.target as Element).matches('[type=checkbox]');
  if (event.key === 'Enter' && (event.repeat || isChoice)) event.preventDefault();
}

/** A domain is stored in punycode, and may be typed as people write it. */
const isSameName = (given: string, name: string) =>
  given === name ||
  (name.includes('xn--') && URL.canParse(`http://${given}`) && new URL(`http://${given}`).host === name);
