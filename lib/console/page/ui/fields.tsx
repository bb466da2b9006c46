import type { ComponentChildren, InputHTMLAttributes } from 'preact';
import { useId } from 'preact/hooks';

interface Labelled {
  name: string;
  label: string;
  hint?: string;
}

function Field({
  label,
  hint,
  children,
}: Omit<Labelled, 'name'> & {
  children: (props: { id: string; 'aria-describedby'?: string }) => ComponentChildren;
}) {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {children({ id, 'aria-describedby': hint && `${id}-hint` })}
      {hint && (
        <small id={`${id}-hint`} class="muted">
          {hint}
        </small>
      )}
    </div>
  );
}

export const Input = ({ label, hint, ...input }: Labelled & InputHTMLAttributes) => (
  <Field label={label} hint={hint}>
    {(props) => <input autocomplete="off" autocapitalize="off" spellcheck={false} {...props} {...input} />}
  </Field>
);

export const Code = ({ name, label, hint, text }: Labelled & { text: string }) => (
  <Field label={label} hint={hint}>
    {(props) => <textarea {...props} name={name} rows={8} required spellcheck={false} defaultValue={text} />}
  </Field>
);

export const Choice = ({
  name,
  label,
  hint,
  choices,
}: Labelled & { choices: [value: string, text: string][] }) => (
  <Field label={label} hint={hint}>
    {(props) => (
      <select {...props} name={name}>
        {choices.map(([value, text]) => (
          <option key={value} value={value}>
            {text}
          </option>
        ))}
      </select>
    )}
  </Field>
);

export const Check = ({ name, label, hint, on }: Labelled & { on?: boolean }) => (
  <label class="check">
    <input type="checkbox" name={name} defaultChecked={on} />
    <span>
      {label}
      {hint && <small class="muted">{hint}</small>}
    </span>
  </label>
);

interface FilterProps {
  label: string;
  /** What choosing none is called. */
  all: string;
  value: string | undefined;
  choices: readonly string[];
  /** What to show for a choice, if not the choice itself. */
  texts?: Record<string, string>;
  choose: (value: string) => void;
}

export const Filter = ({ label, all, value = '', choices, texts, choose }: FilterProps) => (
  <select aria-label={label} value={value} onChange={(event) => choose(event.currentTarget.value)}>
    <option value="">{all}</option>
    {choices.map((choice) => (
      <option key={choice} value={choice}>
        {texts?.[choice] ?? choice}
      </option>
    ))}
  </select>
);
