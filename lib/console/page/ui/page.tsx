import { ChevronRight } from 'lucide-preact';
import type { ComponentChildren } from 'preact';
import { useEffect, useLayoutEffect, useRef } from 'preact/hooks';
import { Link } from 'wouter-preact';

interface PageProps {
  title: string;
  parent?: [href: string, label: string];
  badge?: ComponentChildren;
  subtitle?: ComponentChildren;
  actions?: ComponentChildren;
  children: ComponentChildren;
}

let isFirstPage = true;

export function Page({ title, parent, badge, subtitle, actions, children }: PageProps) {
  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => void (document.title = `${title} · tenantdb`), [title]);
  // As after following a link to another document, the keyboard and a screen reader start from the top.
  useLayoutEffect(() => {
    if (!isFirstPage) heading.current?.focus({ preventScroll: true });
    isFirstPage = false;
    scrollTo(0, 0);
  }, []);
  return (
    <>
      <div class="page-head">
        <div>
          <div class="title">
            {parent && (
              <>
                <Link href={parent[0]}>{parent[1]}</Link>
                <ChevronRight size={16} />
              </>
            )}
            <h1 ref={heading} tabIndex={-1}>
              {title}
            </h1>
            {badge}
          </div>
          {subtitle && <p class="muted">{subtitle}</p>}
        </div>
        <div class="buttons">{actions}</div>
      </div>
      {children}
    </>
  );
}

export const Section = ({
  title,
  aside,
  children,
}: {
  title: string;
  aside?: ComponentChildren;
  children: ComponentChildren;
}) => (
  <section>
    <div class="section-head">
      <h2>{title}</h2>
      {aside}
    </div>
    {children}
  </section>
);

/** Labels and values. One without a value is left out. */
export const Facts = ({ facts }: { facts: Record<string, ComponentChildren> }) => (
  <dl class="facts">
    {Object.entries(facts).map(
      ([label, value]) =>
        (value || value === 0) && (
          <div key={label}>
            <dt>{label}</dt>
            <dd>{value}</dd>
          </div>
        ),
    )}
  </dl>
);

/** One line of a card: what something is on the left, and what can be done about it on the right. */
export const Row = ({
  icon,
  title,
  text,
  children,
}: Record<'title', ComponentChildren> & Partial<Record<'icon' | 'text' | 'children', ComponentChildren>>) => (
  <div class="row">
    {icon}
    <div class="grow">
      <strong>{title}</strong>
      {text && <div class="muted">{text}</div>}
    </div>
    {children && <div class="buttons">{children}</div>}
  </div>
);
